# A multiple-choice task for lm-evaluation-harness, on the built-in problems: the right answer
# against three that have a digit more. Run it from the checkout's root.
task: choices
dataset_path: json
dataset_kwargs:
  data_files: {test: ecusum_fast/tasks/problems/demo.jsonl}
test_split: test
output_type: multiple_choice
doc_to_text: "Question: {{question}}\nAnswer:"
doc_to_choice: "{{[answer ~ '', '1' ~ answer, answer ~ '0', answer ~ '5']}}"
doc_to_target: 0
metric_list:
  - {metric: acc, aggregation: mean, higher_is_better: true}
  - {metric: acc_norm, aggregation: mean, higher_is_better: true}
