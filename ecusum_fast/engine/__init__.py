"""The device loop: it runs the scheduler's steps, and hands their tokens to control."""
