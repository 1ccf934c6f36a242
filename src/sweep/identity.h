/* What this program is made of, as far as that could change its bytes or its messages. */
#pragma once

/* Local. Call it before a cluster is opened or adopted, which then refuses ranks that differ. */
void nw_identity_declare(void);
