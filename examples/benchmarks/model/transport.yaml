_target_: more_equations.Transport
widths: [2, 20, 20, 20, 1]
