"""The stages around the radio: who transmits, what is served, and what the scheduler sees."""
