${header}
${body}
int ${name}(const double *u_past, const double *y_past, const double *u_reference,
    const double *y_reference, double *u) {
    return ${prefix}evaluate(u_past, y_past, u_reference, y_reference, u);
}
