"""Working sets: the interior method on the few variables that are off their bounds."""
