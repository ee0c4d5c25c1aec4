
void ${name}_set_price(${name}_state *state, const double *price) {
    announce(state, price, CHANNELS, INPUTS);
    real *prices = state->targets + PREVIEW * CHANNELS;
    for (int at = 0; at < PLANNED; at++) {
        double value = price ? price[at % (PREVIEW * INPUTS)] : 0;
        prices[at] = rounded(value / table_price_unit[at % INPUTS]);
    }
}
