name: reuters
url: http://www.cad.zju.edu.cn/home/dengcai/Data/Reuters21578/Reuters21578.mat

# Defaults for each optimizer, from a coarse grid on Reuters-21578 at the default budget.
suggested:
  sgd: {lr: 30.0}
  adam: {lr: 0.1}
  svrg: {lr: 100.0}
  sdlbfgs: {lr: 3.0, delta: 0.03}
  sdlbfgs_vr: {delta: 0.003}
