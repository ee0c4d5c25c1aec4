
/* Set what a unit of each input costs from now on, in ${NAME}_PREVIEW rows. It starts at zero. */
void ${name}_set_price(${name}_state *state, const double *price);
