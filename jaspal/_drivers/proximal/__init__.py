"""The general path: AS-PAL with first-order steps, and Newton steps where they pay."""
