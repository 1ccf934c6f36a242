/* The input is a job file. */
#include "request/job_file.h"

#include <string.h>

#include "fuzz.h"
#include "request/request.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    /* A slash could make it include a file from outside the fuzzer's folder. */
    if (memchr(data, '/', size))
        return 0;
    json_t *values;
    if (nw_job_file_read(fuzz_file("job.yaml", data, size), NULL, &values) != NW_OK)
        return 0;
    /* Whatever the reader passes, every command can take. */
    for (int id = 0; id < NW_COMMANDS; id++) {
        nw_request request;
        const char *arguments[] = {nw_commands[id].name, "--job=job.yaml"};
        if (nw_request_parse(2, arguments, &request) != NW_OK ||
            nw_request_add_job(&request, json_incref(values)) != NW_OK ||
            nw_request_check(&request) == NW_FAILED)
            abort();
        nw_request_free(&request);
    }
    json_decref(values);
    return 0;
}
