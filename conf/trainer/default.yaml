# Arguments of lightning.Trainer.
accelerator: cpu
devices: 1
