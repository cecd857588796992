"""An eNodeB and its radio. It meets the scheduler only over HTTP."""
