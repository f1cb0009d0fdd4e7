// Three models of the convergence corpus, written again for Stan. `which` chooses one, so that one
// compilation serves. The parameters are unconstrained, and each prior carries its Jacobian.
functions {
  // S, E, I, R
  vector seir(real t, vector y, real beta, real growth, real sigma, real gamma, real N) {
    real infection = beta * exp(growth * t) * y[1] * y[3] / N;
    return [-infection, infection - sigma * y[2], sigma * y[2] - gamma * y[3], gamma * y[3]]';
  }
  // S, E, I, R, Sm, Em, Im
  vector zika(real t, vector y, real to_human, real to_vector, real inc_h, real inf_h,
              real inc_m, real life) {
    real infection = to_human * y[7] * y[1];
    real bite = to_vector * y[3] * y[5];
    return [-infection, infection - y[2] / inc_h, y[2] / inc_h - y[3] / inf_h, y[3] / inf_h,
            (1 - y[5]) / life - bite, bite - y[6] / inc_m - y[6] / life,
            y[6] / inc_m - y[7] / life]';
  }
}
data {
  int which, k, n;
  array[n] int y;
  array[n] real times;  // the ends of the intervals that y counts
  real N, sero;
  vector[2] alpha_prior;
}
parameters {
  vector[k] u;
}
transformed parameters {
  vector[k] x = exp(u);
  if (which == 2) {
    x[6:k] = u[6:k];
  } else if (which == 3) {
    x[{1, 5, 6, 7, 8, 9, 10}] = [0, 7, 0.3, 0, 0, -1, 0]'
        + [1, 21, 0.7, 1, 1, 3, 1]' .* inv_logit(u[{1, 5, 6, 7, 8, 9, 10}]);
  }
}
model {
  vector[n] expected;
  if (which == 1) {  // two-modes: ratio, sigma, gamma, E_0
    u ~ normal(log([3, 0.45, 0.2, 20]'), [0.4, 0.6, 0.6, 1]');
    array[n] vector[4] path = ode_rk45(seir, [N - x[4], x[4], 0, 0]', 0, times,
                                       x[1] * x[3], 0.0, x[2], x[3], N);
    for (i in 1:n) expected[i] = path[i, 4] - (i > 1 ? path[i - 1, 4] : 0);
    y ~ poisson(expected);
  } else if (which == 2) {  // flu-walk: beta_initial, beta_sigma, rho, i0, alpha, standard steps
    u[{1, 3, 4, 5}] ~ normal(log([0.62, 0.01, 1e-4, 50]'), [0.15, 0.5, 1.5, 1]');
    target += normal_lpdf(x[2] | 0, 0.06) + u[2];
    u[6:k] ~ std_normal();
    vector[4] state = [0.7 * N, 0.6 * x[4] * N, x[4] * N, 0]';
    real beta = x[1];
    for (i in 1:n) {
      state[4] = 0;
      state = ode_rk45(seir, state, 0, {7.0}, beta, x[2] * u[5 + i] / 7, 1 / 1.5, 1 / 2.5, N)[1];
      beta *= exp(x[2] * u[5 + i]);
      expected[i] = x[3] * state[4];
    }
    y ~ neg_binomial_2(expected, x[5]);
  } else {  // yap-zika: at_risk, inc_h, inc_m, inf_h, life, tau, b_h, b_m, lm, rep, I_0, alpha
    u[{1, 5, 6, 7, 8, 9, 10}] ~ logistic(0, 1);
    target += normal_lpdf(x[2:4] | [4.4, 6.5, 4.5]', [0.25, 1.15, 1.75]') + sum(u[2:4]);
    u[11:12] ~ normal([0, alpha_prior[1]]', [2, alpha_prior[2]]');
    real people = N * x[1];
    array[n] vector[7] path = ode_rk45(
        zika, [people - x[11], 0, x[11], 0, 1, 0, 0]', 0, times,
        x[6] * x[7] * 10^x[9], x[6] * x[8] / people, x[2], x[4], x[3], x[5]);
    for (i in 1:n) {
      expected[i] = x[10] * (sum(path[i, 3:4]) - (i > 1 ? sum(path[i - 1, 3:4]) : x[11]));
    }
    y ~ neg_binomial_2(fmax(expected, 1e-12), x[12]);
    sero ~ normal(path[n, 4] / N, 0.09 / 3.98);
  }
}
