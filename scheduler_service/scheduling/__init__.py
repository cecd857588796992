"""One TTI of one cell, as one kernel: read, recall, retransmit, screen, solve, grant, learn, write."""
