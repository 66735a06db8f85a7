"""What both methods take and return, and the parts of the termination test that they share."""
