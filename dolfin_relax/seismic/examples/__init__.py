"""Built-in models and cases."""
