"""One cell's TTI: the report, the cell's memory, retransmissions, baselines and grants."""
