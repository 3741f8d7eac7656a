name: svm
l2: 1.0e-4
bias: ${oc.select:dataset.suggested.svm.bias,false}
