// The models are in one file, since most of TMB's compile time is its own headers'.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
  DATA_STRING(model);
  DATA_VECTOR(y);
  PARAMETER(log_sigma);
  PARAMETER_VECTOR(x);
  Type sigma = exp(log_sigma), cost = 0;
  ADREPORT(sigma);
  if (model == "volatility") {
    PARAMETER(mu);
    PARAMETER(odds);
    Type rho = 2 * invlogit(odds) - 1;
    ADREPORT(mu);
    ADREPORT(rho);
    cost -= dnorm(x(0), mu, sigma / sqrt(1 - rho * rho), true);
    for (int t = 0; t < y.size(); t++) {
      if (t) cost -= dnorm(x(t), mu + rho * (x(t - 1) - mu), sigma, true);
      cost -= dnorm(y(t), Type(0), exp(x(t) / 2), true);
    }
  } else if (model == "sites") {
    PARAMETER(mu);
    PARAMETER(odds);
    PARAMETER(log_spread);
    PARAMETER_VECTOR(level);
    Type rho = 2 * invlogit(odds) - 1, spread = exp(log_spread);
    ADREPORT(mu);
    ADREPORT(rho);
    ADREPORT(spread);
    int rows = y.size() / level.size();
    cost -= dnorm(level, mu, spread, true).sum();
    for (int t = 0; t < y.size(); t++) {
      if (t % rows) cost -= dnorm(x(t), rho * x(t - 1), sigma, true);
      else cost -= dnorm(x(t), Type(0), sigma / sqrt(1 - rho * rho), true);
      cost -= dpois(y(t), exp(level(t / rows) + x(t)), true);
    }
  } else {
    DATA_VECTOR(law);
    PARAMETER(effect);
    PARAMETER_VECTOR(season);
    for (int t = 0; t < y.size(); t++) {
      if (t) cost -= dnorm(x(t), x(t - 1), sigma, true);
      Type month = t % 12 < 11 ? season(t % 12) : -season.sum();
      cost -= dpois(y(t), exp(x(t) + month + effect * law(t)), true);
    }
  }
  return cost;
}
