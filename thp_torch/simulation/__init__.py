"""The coded link: from soundings to decoded bits, for any precoder.

| module | |
|---|---|
| link.py, drops.py | The link's settings, and its drops. |
| slot.py | One slot, from CSI and bits to LLRs. |
| blocks.py | The LDPC code blocks in a slot. |
| contenders.py | The methods, in each of the forms that they may take. |
| trial.py | One method's designs for some drops, and what they deliver. |
| tuning.py | Each method's best settings. |
| adapter.py, adapter_inputs.py | A network that sets each user's margin, and what it sees. |
| run.py, study.py, results.py, config.py | The call, its work, its tables and plots, and its YAML form. |
"""
