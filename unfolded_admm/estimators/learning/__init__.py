"""The learned values, the networks that shift them, and what they were trained on."""
