"""One module per command. Each imports what it runs only when it is called."""
