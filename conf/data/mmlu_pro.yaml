name: mmlu_pro
