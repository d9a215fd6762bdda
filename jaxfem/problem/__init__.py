"""The discrete problem: a field, the terms and loads of its equation, and its constraints."""
