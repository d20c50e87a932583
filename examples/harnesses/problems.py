"""A task for Inspect, on the built-in problems."""

from pathlib import Path

from inspect_ai import Task, task
from inspect_ai.dataset import FieldSpec, json_dataset
from inspect_ai.model import GenerateConfig
from inspect_ai.scorer import pattern
from inspect_ai.solver import generate, prompt_template

PROBLEMS = Path(__file__).parents[2] / "ecusum_fast" / "tasks" / "problems" / "demo.jsonl"


@task
def problems() -> Task:
    return Task(
        dataset=json_dataset(str(PROBLEMS), FieldSpec(input="question", target="answer")),
        solver=[prompt_template("{prompt}\n\nPlease reason step by step."), generate()],
        scorer=pattern(r"(\d+)\D*\Z"),  # the last number
        config=GenerateConfig(max_tokens=400),
    )
