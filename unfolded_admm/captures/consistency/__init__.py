"""Test a capture against what its own channel predicts, and name the likely mistake."""
