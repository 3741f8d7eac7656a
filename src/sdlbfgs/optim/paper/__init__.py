"""The paper's method. Each function cites its equation or algorithm, and docs/method.md has a table of them."""
