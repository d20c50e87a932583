path: deepseek-ai/DeepSeek-R1-Distill-Qwen-1.5B
