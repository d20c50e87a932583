# @package exit
name: none
delta: 0.02      # the share of answers that a calibrated exit may change
tau: null        # calibrated; for deer and dynasor, the published value
statistic: auto  # of probe: confidence under a tau that you give, steady under a fitted one
ending: auto     # answer keeps the probe's box, write_up lets the model reply; auto: as asked
prompts: all     # boxed: probe only where a box is asked for
gap: 128         # the fewest tokens between two probes
cue: "\n**Final Answer**\n\\boxed"
places: auto     # hesitation, paragraph or token
words: [Wait, But wait, Alternatively, Hmm]
max_tokens: 20   # of a probe, after its cue
