_target_: null  # a class or function that gives a torch optimizer; add its arguments as +optimizer.key=value
name: null  # in reports; default: the class's
lr: null  # default: the class's
full_batch: false  # true: the closure covers the whole training set
create_graph: null  # true: each .grad keeps its graph, for Hessian-vector products
named: null  # true: it is built from named_parameters()
