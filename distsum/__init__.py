"""distsum."""
