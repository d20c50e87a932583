name: gpqa
