_target_: spirals.TwoLayers
width: 32
loss:
  _target_: torch.nn.CrossEntropyLoss
l2: 1.0e-5
