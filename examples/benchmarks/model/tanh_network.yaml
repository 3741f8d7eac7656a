_target_: sdlbfgs.models.pinn.tanh_network
widths: [2, 32, 32, 1]
