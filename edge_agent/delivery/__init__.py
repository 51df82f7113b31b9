"""The ways to the street, one class each, and handing control back."""
