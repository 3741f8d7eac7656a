defaults:
  - override /model@_global_.model: auto

name: file
path: null
test_path: null  # default: the file's own split, or else a stratified one
test_fraction: 0.2
label: null  # a table's column by name or number (default: the last), a variable, or IDX's label file
task: auto  # or classification, or regression
positive: null  # the label, or [labels], that count as +1; the rest are -1
ignore: []  # a table's columns to leave out
keep: []  # columns to use although they look like row numbers
weighting: none  # or tfidf
standardize: true  # sparse data only if it needs it

# For a file that can be read in two ways.
header: null  # true or false
decimal: null  # point or comma
encoding: null  # UTF-8, or a name such as cp1252 or utf-16
first_index: null  # of a LIBSVM file: 0 or 1

suggested:
  svm: {bias: true}
