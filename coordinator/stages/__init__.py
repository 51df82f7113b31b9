"""The paper's loop: call for forecasts, solve, adopt and send, twice a cycle."""
