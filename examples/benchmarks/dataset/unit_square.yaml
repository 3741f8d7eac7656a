_target_: more_equations.points
name: unit_square
count: 800
