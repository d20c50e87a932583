name: overhead
precision: auto
prompts: 64
steps: 256
repeats: 8  # equal runs of steps, to give the spread
contenders: [plain, monitor, controller, drafts]
detectors: [redundancy, cycle, shiryaev_roberts]  # each is watched beside the monitor
