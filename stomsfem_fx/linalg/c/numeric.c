/* The numerical routines, compiled once for each WIDTH in use. */
#include "supernodal.h"

#include "batched.h"
#include "elements.h"
#if WIDTH == 1
#include "single.h"
#endif
