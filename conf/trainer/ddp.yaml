# Several processes, each with its own drops. Their gradients are averaged.
accelerator: cpu
devices: 2
num_nodes: 1
strategy: ddp
