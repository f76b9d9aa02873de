"""What a VAR implies over time: responses, variance shares, history, and their bands."""
