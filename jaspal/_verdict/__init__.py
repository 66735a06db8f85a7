"""The verdict reads what the method proposes and returns a finding. It changes no step."""
