"""One solve as its user sees it: options, the result, ways to stop, and files."""
