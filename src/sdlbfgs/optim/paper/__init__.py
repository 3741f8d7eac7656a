"""The paper's step, and its gradient estimates."""
