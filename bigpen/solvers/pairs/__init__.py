"""The path loop under zero-sum constraints, the paper's ADMM, and peeling into pairs."""
