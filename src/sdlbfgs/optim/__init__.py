"""The engine. It knows torch and nothing else of this project."""
