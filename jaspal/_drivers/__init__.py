"""The loops that join the method to the verdict. Only they act on a finding."""
