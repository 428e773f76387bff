"""Test a method for bias and for worth."""
