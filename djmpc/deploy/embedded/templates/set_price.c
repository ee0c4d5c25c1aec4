
void ${name}_set_price(${name}_state *state, const double *price) {
    announce(state, price, CHANNELS, INPUTS);
    real *prices = state->targets + PREVIEW * CHANNELS;
    for (int at = 0; at < PLANNED; at++)
        prices[at] = price ? rounded(price[at % (PREVIEW * INPUTS)]) : 0;
}
