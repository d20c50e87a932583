# A task for lm-evaluation-harness, on the built-in problems. Run it from the checkout's root.
task: problems
dataset_path: json
dataset_kwargs:
  data_files: {test: ecusum_fast/tasks/problems/demo.jsonl}
test_split: test
output_type: generate_until
doc_to_text: "{{question}}\n\nPlease reason step by step."
doc_to_target: "{{answer}}"
generation_kwargs:
  until: []
  do_sample: true
  temperature: 0.6
  max_gen_toks: 400
filter_list:
  - name: last_number
    filter:
      - {function: regex, regex_pattern: "(\\d+)", group_select: -1}
      - {function: take_first}
metric_list:
  - {metric: exact_match, aggregation: mean, higher_is_better: true}
