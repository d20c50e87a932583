"""How far two models' next-token distributions lie apart along a run's traces."""
