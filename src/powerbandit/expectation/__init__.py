"""The closed form's sums: what each decision is expected to add to each test."""
