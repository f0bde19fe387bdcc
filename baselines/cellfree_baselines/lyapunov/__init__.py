"""The paper's two fairness schedulers, which keep a virtual queue for each UE."""
