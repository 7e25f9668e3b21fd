"""The field's other methods, for comparison."""
