_target_: more_equations.Kovasznay
widths: [2, 20, 20, 3]
