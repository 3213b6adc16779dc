# `demo` as release 0.1 shipped it. A run that began under it goes on under it.
version: 1
network: {layers: 8}
steps: 400
learning_rate: 0.07
scenarios:
  - {model: ray}
  - {model: cluster}
