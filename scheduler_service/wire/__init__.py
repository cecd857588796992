"""JSON read and written inside kernels. Python objects for 50 users would cost a third of the budget."""
