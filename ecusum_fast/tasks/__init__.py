"""What a model is asked and how its answer is judged: problems, prompts, tags and graders."""
