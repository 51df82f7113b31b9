"""The delay model and the search for the plan that minimizes it. docs/control.md derives both."""
